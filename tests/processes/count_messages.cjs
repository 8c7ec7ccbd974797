// Prints each message's topic and sequence number, as the official indexed reader finds them.
const { McapIndexedReader } = require("@mcap/core");
const { decompress } = require("fzstd");

async function main(bytes) {
  const reader = await McapIndexedReader.Initialize({
    readable: {
      size: async () => BigInt(bytes.length),
      read: async (offset, size) => bytes.subarray(Number(offset), Number(offset + size)),
    },
    decompressHandlers: { zstd: (data, size) => decompress(data, new Uint8Array(Number(size))) },
  });
  for await (const message of reader.readMessages()) {
    console.log(reader.channelsById.get(message.channelId).topic, message.sequence);
  }
}

main(new Uint8Array(require("fs").readFileSync(process.argv[2])));
