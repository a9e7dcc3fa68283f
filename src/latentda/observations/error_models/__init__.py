"""Innovation maps that model each observation's error, and hand the transform an equivalent Gaussian one."""
