name: hammersley
