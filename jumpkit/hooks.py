"""The hooks that a plugin may implement. They run at set-up, never per event.

A plugin is a module named in the entry-point group `jumpkit`, whose functions carry `@hookimpl`.
"""

from jumpkit._driver.hooks import (
    hookimpl,
    hookspec,
    jumpkit_aggregators,
    jumpkit_integrator,
    jumpkit_models,
    jumpkit_readers,
)

__all__ = [
    "hookimpl",
    "hookspec",
    "jumpkit_aggregators",
    "jumpkit_integrator",
    "jumpkit_models",
    "jumpkit_readers",
]
