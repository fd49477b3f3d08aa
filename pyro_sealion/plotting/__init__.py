"""Drawing labelled data with matplotlib. Nothing here knows of models or fits."""
