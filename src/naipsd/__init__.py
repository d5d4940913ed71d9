"""Tell nuclear from electron recoils in NaI:Tl by pulse shape."""
