"""The results of studies as data frames."""
