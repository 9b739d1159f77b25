"""Every option once: its type, choices, default and help.

The functions, the command and the batch file all take them from here. `mace --help` reads these
modules, so they import nothing that is slow to load.
"""
