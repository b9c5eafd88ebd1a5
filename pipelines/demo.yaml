# 1,797 handwritten digits of 8 x 8 pixels (Alpaydin and Kaynak, UCI Machine Learning Repository), from the copy
# that scikit-learn ships. Two worker processes cluster them, and the report shows each centre as an image.
#
#   pkm run pipelines/demo.yaml

input: package://sklearn/datasets/data/digits.csv.gz
output: ${cwd}/out/demo

read:
  label: -1

fit:
  k: 10

cluster:
  workers: 2

report:
  image_shape: 8x8

schedule: "0 6 * * *"
