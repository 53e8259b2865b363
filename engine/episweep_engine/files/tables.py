Table = parse_table = read_table = None
