"""Figures from Li, Liu, Liu and Zhang, "Probabilistic K-means Clustering via Nonlinear Programming".

They are only ever printed beside ours, and only for a set with the paper's name and shape.
"""

# Rows, features and classes. The paper's Yale-B and Natural files are not available.
SHAPES = {
    "iris": (150, 4, 3),
    "parkinson": (195, 22, 2),
    "seeds": (210, 7, 3),
    "segmentation": (210, 19, 7),
    "glass": (214, 9, 6),
    "ionosphere": (351, 33, 2),
    "dermatology": (358, 34, 6),
    "breast_cancer": (683, 9, 2),
    "yeast": (2426, 24, 3),
    "waveform": (5000, 21, 3),
    "satellite": (6435, 36, 6),
    "epileptic": (11500, 178, 5),
}

# Two public files of the Yale-B faces, neither of which is the paper's.
OTHER_FILES = ("yaleb_2000x600", "yaleb_ext_32x32")

# The share of 1000 starts that recovered the artificial set.
RECOVERED = {
    "fmsagp": 0.954,
    "k-means++": 0.645,
    "fcm m=1.09": 0.687,
    "fcm m=1.1": 0.693,
    "fcm m=1.3": 0.78,
    "fcm m=1.4": 0.691,
    "fcm m=1.5": 0.0,
    "fcm m=1.9": 0.0,
    "fcm m=2": 0.0,
    "fcm m=2.1": 0.0,
}

# The mean SSE of PKM, k-means++ and FCM. The paper's row for breast_cancer repeats that of ionosphere.
SSE = {
    "iris": (78.942, 110.89, 110.9),
    "parkinson": (1.34e6, 1.34e6, 1.34e6),
    "seeds": (587.05, 588.05, 587.32),
    "segmentation": (1.01e6, 9.85e5, 1.99e6),
    "glass": (372.77, 379.41, 366.35),
    "ionosphere": (2419.4, 2419.4, 2419.4),
    "dermatology": (11702, 11702, 11702),
    "yeast": (713.89, 713.88, 714.07),
    "waveform": (1.33e5, 1.33e5, 1.33e5),
    "satellite": (1.67e7, 1.69e7, 1.69e7),
    "epileptic": (5.1e10, 5.1e10, 5.3e10),
}

# Iterations and the final objective of msagp, agp with t = 0.1, and agp with t = 0.01.
ITERATIONS = {
    "iris": ((308, 78.95), (5573, 78.95), (53022, 78.95)),
    "parkinson": ((195, 1343350.02), (196, 1343350.02), (196, 1343350.02)),
    "seeds": ((421, 587.32), (534, 587.32), (634, 587.32)),
    "segmentation": ((1290, 986167.4343), (1291, 986167.4343), (1338, 986167.4343)),
    "glass": ((1079, 378.9), (115145, 381.74), (190683, 377.19)),
    "ionosphere": ((368, 2419.3), (524, 2419.3), (2070, 2419.3)),
    "dermatology": ((1801, 11715.1043), (2247, 11715.1043), (6329, 11715.1041)),
    "breast_cancer": ((452, 19323.2), (462, 19323.2), (577, 19323.2)),
}

# The seconds of fmsagp and msagp, in MATLAB on an i7-4790.
SECONDS = {
    "iris": (0.2691, 0.5692),
    "parkinson": (0.1395, 0.2895),
    "seeds": (0.4868, 1.3117),
    "segmentation": (2.7152, 14.6201),
    "glass": (2.4432, 10.9369),
    "dermatology": (6.1486, 40.7612),
    "breast_cancer": (0.8911, 5.4898),
    "yeast": (137.98, 1418.47),
    "waveform": (173.49, 11957.21),
}
