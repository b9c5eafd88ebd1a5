"""Files as they are downloaded give the features of their clean sets."""

import numpy as np
import pandas as pd
import pytest

LAST = {"label": "-1"}
WITH_CLEAN_SET = {
    "Epileptic Seizure Recognition.csv.zip": ("epileptic", {"label": "y"}),
    "YaleB_32x32.mat": ("yaleb_ext_32x32", {"label": "gnd"}),
    "iris.csv": ("iris", {}),
    "iris.arff": ("iris", {}),
    "parkinsons.data": ("parkinson", {"label": "status"}),
    "seeds_dataset.txt": ("seeds", LAST),
    "segmentation.data": ("segmentation", {"label": "0"}),
    "glass.data": ("glass", {**LAST, "drop": ("0",)}),
    "glass.arff": ("glass", LAST),
    "dermatology.data": ("dermatology", {**LAST, "missing": "drop"}),
    "breast-cancer-wisconsin.data": ("breast_cancer", {**LAST, "drop": ("0",), "missing": "drop"}),
    "sat.trn": ("satellite", LAST),
}


@pytest.mark.parametrize("name", WITH_CLEAN_SET)
def test_the_features_equal_the_clean_set(read, shared_data, name):
    clean_set, options = WITH_CLEAN_SET[name]
    expected = pd.read_csv(shared_data / f"sets/{clean_set}.csv.gz").drop(columns="label").to_numpy()
    rows = read(shared_data / "raw" / name, **options).whole("features")
    rows = rows[~np.isnan(rows).any(axis=1)]
    if name == "glass.arff":
        rows, expected = (values[np.lexsort(values.T)] for values in (rows, expected))
    np.testing.assert_allclose(rows, expected[:4435] if name == "sat.trn" else expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "options", "shape", "n_classes"),
    [
        ("pendigits.tes", LAST, (3498, 16), 10),
        ("Yeast_spo5.mat", {"var": "features", "label": "labels"}, (2465, 24), 3),
        ("Dry_Bean_Dataset.xlsx", LAST, (13611, 16), 7),
    ],
)
def test_files_without_a_clean_set(read, shared_data, name, options, shape, n_classes):
    found = read(shared_data / "raw" / name, **options)
    assert (found.whole("features").shape, len(found.dataset.class_names)) == (shape, n_classes)
