"""`--hypothesis-profile deep` gives these tests many more examples, and new ones each time."""

from hypothesis import settings

settings.register_profile(
    "deep", settings.get_profile("seeded"), derandomize=False, max_examples=500, print_blob=True
)
