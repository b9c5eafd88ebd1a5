"""Files that only describe the file beside them, and are not data themselves."""

import re

GENE_LIST = re.compile(
    r"(?i).*((barcodes|cells|features|genes|peaks)\.(tsv|txt|csv|bed)|\.mtx_(rows|cols))(\.gz)?"
)
"""The names of the rows or the columns of single-cell counts."""
# GDAL's masks, overviews, metadata and georeferences.
_OF_RASTERS = re.compile(r"(?i).*\.(msk|ovr|aux|aux\.xml|tiff?\.(xml|vat\.\w+)|tfw|tiff?w|[pj]gw|wld|prj)")


def without_companions(paths: list[str]) -> list[str]:
    has_matrix = any(path.lower().endswith((".mtx", ".mtx.gz")) for path in paths)
    return [
        path
        for path in paths
        if not (_OF_RASTERS.fullmatch(path) or (has_matrix and GENE_LIST.fullmatch(path)))
    ]
