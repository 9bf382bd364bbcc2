"""The fitting procedures: losses and descents chained into estimates."""
