"""The pytest entry point. Every pytest run on the machine imports it, so it imports nothing.

It loads the real plug-in only in this project's checkout, or when the command line has
`--pyargs mpcbench...`. Anywhere else it withdraws, leaving no option, hook or header line.
"""

import sys
from pathlib import Path

import pytest


def _is_our_run(config: pytest.Config, args: list[str]) -> bool:
    # The working folder counts too, as a path after an option can mislead pytest about the root.
    checkout = Path(__file__).resolve().parent.parent
    if checkout in (config.rootpath.resolve(), config.invocation_params.dir.resolve()):
        return True
    return "--pyargs" in args and any(arg.split(".")[0] == "mpcbench" for arg in args)


@pytest.hookimpl(tryfirst=True)
def pytest_load_initial_conftests(early_config: pytest.Config, args: list[str]) -> None:
    plugins = early_config.pluginmanager
    if _is_our_run(early_config, args):
        plugins.import_plugin(f"{__package__}.pytest_plugin")
        return
    this = sys.modules[__name__]
    plugins.unregister(this)
    # pluggy keeps unregistered plug-ins in the list that pytest's header is made from.
    listed = getattr(plugins, "_plugin_distinfo", [])
    listed[:] = [entry for entry in listed if entry[0] is not this]
    # pytest rewrites the asserts in every package of a distribution that has a plug-in.
    getattr(plugins.rewrite_hook, "_must_rewrite", set()).discard("diffmpc")
