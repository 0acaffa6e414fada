"""CSV and TSV as people save them: `cells`, then `dialect`, `layout` and `body`."""
