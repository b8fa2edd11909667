"""Tables as people save them: CSV in any dialect, Parquet and xlsx."""
