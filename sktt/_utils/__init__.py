"""Warnings, seeds, memory limits and type aliases. Imports nothing else of sktt."""
