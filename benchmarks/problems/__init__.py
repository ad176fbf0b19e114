"""Problems whose answers are known by means that do not use ubdask."""
