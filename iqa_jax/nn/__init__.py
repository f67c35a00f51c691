"""Layers, numerics and named arrays: every choice by platform and precision."""
