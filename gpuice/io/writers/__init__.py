"""The formats that frames are written in."""
