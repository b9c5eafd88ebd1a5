# Epileptic Seizure Recognition: 11,500 one-second EEG segments of 178 samples, in five classes. The recordings
# are from Andrzejak et al. (2001); Wu and Fokoue cut them up for the UCI Machine Learning Repository.
# Download the CSV file, zipped or not. It has a text id first and the label last.
#
#   pkm run pipelines/epileptic.yaml --set data="Epileptic Seizure Recognition.csv"

parameters:
  data:
  out: ../out/epileptic
  solver: batched  # fmsagp is the paper's solver

input: ${data}
output: ${out}

read:
  label: -1

fit:
  k: 5
  kernel: rbf  # seizures differ in amplitude, not in their mean shape
  solver: ${solver}

cluster:
  workers: 2
