"""All that rests on JAX's insides: jaxprs and their keys, loops on meshes, and XLA's fusion."""
