name: boom
