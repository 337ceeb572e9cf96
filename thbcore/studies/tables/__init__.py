"""The results of studies as pandas data frames, and the CSV files that store them."""
