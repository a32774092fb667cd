name: eml
