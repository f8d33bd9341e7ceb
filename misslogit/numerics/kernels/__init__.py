"""The loops over rows that take most of a fit's time, in numpy and again in C.

The numpy function is the definition. Its twin in C does the same several times faster, if there
was a compiler when the package was installed. The C assumes finite numbers, so a twin hands any
other input back to numpy. Start with ``twins.py``. Each other module has a header of the same name,
and ``_compiled.c`` checks the sizes of their arguments.
"""
