name: snowpac
