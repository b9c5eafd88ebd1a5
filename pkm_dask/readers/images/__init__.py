"""A folder or an archive of images, with a row for each."""
