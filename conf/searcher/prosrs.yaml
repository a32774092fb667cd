name: prosrs
