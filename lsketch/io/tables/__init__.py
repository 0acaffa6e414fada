"""Tables as people save them, with titles, headers, labels and footers around the numbers.

1. `delimited`, `workbook` or `parquet` turns a file into a `Table` of text cells (`rows`).
2. `layout` finds the header and the first row of data in a sample of the rows. `cells` classifies
   each cell, and `header` has the rules for a header that consists of numbers.
3. `columns` chooses the columns that make the matrix.
4. `body` checks every row against the layout and parses it, with the mark from `decimal_mark`.
"""
