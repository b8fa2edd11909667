"""Files and frames: tables, captures, COMTRADE, C37.118 and the result files."""
