"""Search data: the noise filter, efficiencies, live time, rates and the number of nuclear recoils."""
