"""What runs the scripts of workflow/scripts/, and what several of them share."""
