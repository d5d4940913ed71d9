min_version("9.27")
