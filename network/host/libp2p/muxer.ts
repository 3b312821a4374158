import { yamux } from '@chainsafe/libp2p-yamux'
import type { MessageStream, Stream, StreamMessageEvent, StreamMuxer, StreamMuxerFactory } from '@libp2p/interface'
import { InvalidError } from '../../../crypto/errors.ts'

/** Every stream's window, from its first byte. It fills 670 Mbit/s to each peer at a round trip of 50 ms. */
export const windowBytes = 4 * 2 ** 20
const maxStreamsFromPeer = 512
const maxStreamsFromOthers = 32
/** Only a host that invites data and then does not read it gets near this. */
const maxUnwrittenBytes = 64 * 2 ** 20
const yamuxHeaderBytes = 12

export interface Muxer extends StreamMuxer {
  ping(): Promise<number>
}

/** yamux collects a whole frame before it looks at the window, so the length is checked here as the header passes. */
function refuseLongFrames(connection: MessageStream): void {
  const header = Buffer.alloc(yamuxHeaderBytes)
  let filled = 0
  let dataBytes = 0
  connection.addEventListener('message', ({ data }: StreamMessageEvent) => {
    for (let at = 0; at < data.length; ) {
      const taken = Math.min(dataBytes || yamuxHeaderBytes - filled, data.length - at)
      if (dataBytes > 0) dataBytes -= taken
      else {
        header.set(data.subarray(at, at + taken), filled)
        filled = (filled + taken) % yamuxHeaderBytes
        if (filled === 0 && header.readUInt8(1) === 0) dataBytes = header.readUInt32BE(8)
        if (dataBytes > windowBytes) return connection.abort(new InvalidError('a frame is longer than the window'))
      }
      at += taken
    }
  })
}

/**
 * yamux answers every frame with a window update, so each message costs a packet back and wakes the other side. This
 * holds the updates back until an eighth of the window is used.
 */
export function batchWindowUpdates(stream: Stream): void {
  const yamuxStream = stream as Stream & { recvWindowCapacity: number; sendWindowUpdate?: () => void }
  const send = yamuxStream.sendWindowUpdate?.bind(stream)
  if (!send) return
  yamuxStream.sendWindowUpdate = () => {
    if (yamuxStream.recvWindowCapacity <= windowBytes - windowBytes / 8) send()
  }
}

/** yamux for one attested connection. Both sides use it without negotiating, and with the same window. */
export function muxerFactory(fromPeer: boolean, onCreated: (muxer: Muxer) => void): StreamMuxerFactory {
  const maxInboundStreams = fromPeer ? maxStreamsFromPeer : maxStreamsFromOthers
  const factory = yamux({
    enableKeepAlive: false,
    maxInboundStreams,
    maxEarlyStreams: maxInboundStreams,
    streamOptions: {
      initialStreamWindowSize: windowBytes,
      maxStreamWindowSize: windowBytes,
      maxReadBufferLength: 2 * windowBytes,
    },
  })()
  return {
    protocol: factory.protocol,
    createStreamMuxer(connection) {
      connection.maxWriteBufferLength = maxUnwrittenBytes
      refuseLongFrames(connection)
      const muxer = factory.createStreamMuxer(connection) as Muxer
      onCreated(muxer)
      return muxer
    },
  }
}
