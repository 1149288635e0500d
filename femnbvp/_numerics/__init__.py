"""Small numerical tools that several layers share. They know neither meshes nor equations."""
