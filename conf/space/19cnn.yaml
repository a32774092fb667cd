# snowpac-thesis table C.7.
defaults: [15cnn, dropouts, _self_]
