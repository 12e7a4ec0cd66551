"""All that reads JAX's pytrees, jaxprs, meshes or version."""
