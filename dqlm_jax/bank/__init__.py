"""The automatic forecast: a bank of small normal models, filtered side by side and averaged by their skill."""
