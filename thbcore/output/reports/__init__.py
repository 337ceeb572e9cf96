"""What is made from the finished runs of studies: charts, tables and the page report.html."""
