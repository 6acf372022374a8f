"""The native kernels as torch operations. Nothing else imports the extension."""
