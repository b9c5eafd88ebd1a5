# Extended Yale Face Database B: 2,414 photographs of 38 people (Georghiades et al. 2001; Lee et al. 2005), for
# research use. Download YaleB_32x32.mat from Deng Cai's face databases in MATLAB format. The paper's own
# Yale-B file, of 5,850 x 1,200, is another, so its SSE cannot be compared with this one.
#
#   pkm run pipelines/yale_b.yaml --set data=YaleB_32x32.mat

parameters:
  data:
  out: ../out/yale_b

input: ${data}
output: ${out}

read:
  var: fea
  label: gnd

fit:
  k: 38
  # On the pixels themselves, the clusters follow the lighting and not the people.
  metric: cosine
  pca: 100
  whiten: true

cluster:
  workers: 2

report:
  image_shape: 32x32
  column_major: true
