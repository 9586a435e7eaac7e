read_log=None
