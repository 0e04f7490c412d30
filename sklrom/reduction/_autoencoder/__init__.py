"""The workings of the autoencoders.

The public classes stay in `reduction/_cae.py` and `_dense.py`, since saved models name those.
"""
