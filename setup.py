"""Setuptools entry point. The metadata lives in pyproject.toml."""

from setuptools import setup

setup()
