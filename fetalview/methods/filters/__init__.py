"""Steps that filter or repair channels without using beats."""
