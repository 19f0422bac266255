"""Times as people write them. Text and packed numbers are taken apart, and the parts are put together as dates."""
