"""Readers that run in a process of their own, because a damaged file can hang or crash their libraries.

They are imported there without `fevms.meshes`, which would start MPI, so their imports are relative.
"""
