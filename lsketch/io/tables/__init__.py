"""Tables as people save them, with titles, headers, labels and footers around the numbers.

1. `delimited`, `workbook` or `parquet` turns a file into a `Table` of text cells (`rows`).
2. `table_layout` finds the header, the first row of data and the columns that make the matrix, in a
   sample of the rows. `header` has the rules for a header that consists of numbers.
3. `body` checks every row against the layout, finds the decimal mark, and parses the numbers.
"""
