"""One file per `mpcbench` command. Heavy imports stay inside each `command` function."""
