# snowpac-thesis table C.8.
defaults: [15cnn_scaled, dropouts, _self_]
