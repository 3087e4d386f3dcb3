"""Fetches all-MiniLM-L6-v2 from Hugging Face, and writes it in llama.cpp's format.

Usage: python convert_model.py OUTPUT
"""

import json
import sys
from pathlib import Path

import gguf
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file


def fetch(name):
    return Path(hf_hub_download("sentence-transformers/all-MiniLM-L6-v2", name))


def add_shape(writer, config):
    writer.add_block_count(config["num_hidden_layers"])
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(config["num_attention_heads"])
    writer.add_layer_norm_eps(config["layer_norm_eps"])
    writer.add_token_type_count(config["type_vocab_size"])
    writer.add_causal_attention(False)
    writer.add_pooling_type(gguf.PoolingType.MEAN)


def add_vocabulary(writer, words):
    # BERT marks the pieces that continue a word, and llama.cpp those that begin one.
    special = {word for word in words if word[0] == "[" and word[-1] == "]"}
    pieces = [w if w in special else w[2:] if w.startswith("##") else "\u2581" + w for w in words]
    kinds = [gguf.TokenType.CONTROL if w in special else gguf.TokenType.NORMAL for w in words]
    writer.add_tokenizer_model("bert")
    writer.add_token_list(pieces)
    writer.add_token_types(kinds)


def add_weights(writer, layers):
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.BERT, layers)
    for name, tensor in load_file(fetch("model.safetensors")).items():
        if not name.startswith(("pooler.", "embeddings.position_ids")):
            writer.add_tensor(names.get_name(name, try_suffixes=(".weight", ".bias")), tensor)


def convert(output):
    config = json.loads(fetch("config.json").read_text())
    draft = output.with_suffix(".draft")
    writer = gguf.GGUFWriter(draft, "bert")
    add_shape(writer, config)
    add_vocabulary(writer, fetch("vocab.txt").read_text("utf-8").rstrip("\n").split("\n"))
    add_weights(writer, config["num_hidden_layers"])
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    draft.replace(output)


convert(Path(sys.argv[1]))
