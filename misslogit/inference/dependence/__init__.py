"""How the outcomes depend on one another: which model of ``outcome`` that is, and its words.

``base.py`` has independent rows, and with them all that other code may ask. A random intercept and
matched sets each change some of the answers. ``Specification.dependence`` chooses among them.
"""
