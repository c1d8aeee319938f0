"""Downloads Hugging Face's SmolLM2 (135M, Apache 2.0), and saves it as a file for llama.cpp.

llama.cpp's own converter knows every model, but needs PyTorch. This one knows only SmolLM2.
"""

import argparse
import json
from pathlib import Path

import gguf
import huggingface_hub
import numpy as np
import safetensors

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
REVISION = "12fd25f77366fa6b3b4b768ec3050bf629380bac"
FILES = ["config.json", "model.safetensors", "tokenizer.json", "tokenizer_config.json"]


def add_sizes(writer, config):
    writer.add_block_count(config["num_hidden_layers"])
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(config["num_attention_heads"])
    writer.add_head_count_kv(config["num_key_value_heads"])
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_rope_freq_base(config["rope_theta"])


def add_vocabulary(writer, folder):
    tokenizer = json.loads((folder / "tokenizer.json").read_bytes())
    ids = tokenizer["model"]["vocab"]
    tokens = sorted(ids, key=ids.get)
    special = {token["content"] for token in tokenizer["added_tokens"] if token["special"]}
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list(tokens)
    writer.add_token_types(
        [gguf.TokenType.CONTROL if t in special else gguf.TokenType.NORMAL for t in tokens]
    )
    writer.add_add_bos_token(False)
    gguf.SpecialVocab(folder, load_merges=True).add_to_gguf(writer)


def add_weights(writer, folder, config):
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config["num_hidden_layers"])
    half = config["hidden_size"] // config["num_attention_heads"] // 2
    for name, tensor in safetensors.deserialize((folder / "model.safetensors").read_bytes()):
        bits = np.frombuffer(tensor["data"], "<u2").astype(np.uint32) << 16  # From bfloat16
        weights, kind = bits.view(np.float32).reshape(tensor["shape"]), None
        if "q_proj" in name or "k_proj" in name:
            # These weights pair row n of a head with row n of its second half, for the rotary
            # positions. llama.cpp pairs neighbours.
            rows = np.arange(len(weights)).reshape(-1, 2, half)
            weights = weights[np.stack([rows[:, 0], rows[:, 1]], axis=-1).ravel()]
        if weights.ndim == 2:
            weights = gguf.quantize(weights, kind := gguf.GGMLQuantizationType.Q8_0)
        writer.add_tensor(names.get_name(name, try_suffixes=[".weight"]), weights, raw_dtype=kind)


def main(target):
    folder = Path(huggingface_hub.snapshot_download(MODEL, revision=REVISION, allow_patterns=FILES))
    config = json.loads((folder / "config.json").read_bytes())
    writer = gguf.GGUFWriter(partial := target.with_suffix(".partial"), "llama")
    add_sizes(writer, config)
    add_vocabulary(writer, folder)
    add_weights(writer, folder, config)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    partial.replace(target)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", type=Path, help="the .gguf file to write")
    main(parser.parse_args().target)
