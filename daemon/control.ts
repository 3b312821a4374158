import { once } from 'node:events'
import { chmodSync, closeSync, openSync, rmSync } from 'node:fs'
import { createConnection, createServer, type Socket } from 'node:net'
import { join } from 'node:path'
import { concat } from 'uint8arrays/concat'
import * as z from 'zod'
import {
  errorKinds,
  errorOfKind,
  InvalidError,
  kindOf,
  messageOf,
  systemCodeOf,
  UnavailableError,
} from '../crypto/errors.ts'
import { decodeRecord, encodeRecord, validate } from '../crypto/record.ts'

// A daemon's local channel: a Unix socket in its folder, open to its own user, with one request a connection.

const socketName = 'control.sock'
const maxSocketPathBytes = 100
const maxMessageBytes = 16 * 2 ** 20
const maxConnections = 64

const requestSchema = z.object({ command: z.string().max(64), argument: z.unknown().optional() })
const replySchema = z.union([
  z.object({ error: z.object({ kind: z.enum(errorKinds), message: z.string() }) }),
  z.object({ result: z.unknown().optional() }),
])

export type ControlCommands = Record<string, (argument: unknown) => unknown>

/** No daemon serves the folder. */
export class NotRunningError extends UnavailableError {
  override name = 'NotRunningError'
}

/** A socket's path has a small limit, so a deep folder is reached through a descriptor. */
function socketIn(folder: string): { path: string } & Disposable {
  const path = join(folder, socketName)
  if (Buffer.byteLength(path) <= maxSocketPathBytes) return { path, [Symbol.dispose]() {} }
  const descriptor = openSync(folder, 'r')
  return { path: `/proc/self/fd/${descriptor}/${socketName}`, [Symbol.dispose]: () => closeSync(descriptor) }
}

async function readToEnd(socket: Socket): Promise<Uint8Array> {
  const parts: Buffer[] = []
  let length = 0
  for await (const part of socket.iterator({ destroyOnReturn: false })) {
    length += part.length
    if (length > maxMessageBytes) throw new InvalidError(`a control message is over ${maxMessageBytes} bytes`)
    parts.push(part)
  }
  return concat(parts)
}

async function answer(socket: Socket, commands: ControlCommands): Promise<void> {
  try {
    const { command, argument } = decodeRecord(requestSchema, await readToEnd(socket), 'the control request')
    if (!Object.hasOwn(commands, command)) throw new InvalidError(`this daemon has no command "${command}"`)
    socket.end(encodeRecord({ result: await commands[command]?.(argument) }))
  } catch (error) {
    socket.end(encodeRecord({ error: { kind: kindOf(error), message: messageOf(error) } }))
  }
}

/** The caller holds the folder's lock, so a socket that is there was left by a daemon that died. */
export async function serveControl(folder: string, commands: ControlCommands): Promise<Disposable> {
  rmSync(join(folder, socketName), { force: true })
  using undo = new DisposableStack()
  const { path } = undo.use(socketIn(folder))
  const open = new Set<Socket>()
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    open.add(socket)
    socket.on('error', () => socket.destroy()).on('close', () => open.delete(socket))
    void answer(socket, commands)
  })
  server.maxConnections = maxConnections
  await once(server.listen(path), 'listening')
  undo.defer(() => {
    server.close()
    for (const socket of open) socket.destroy()
  })
  chmodSync(path, 0o600)
  return undo.move()
}

export async function askDaemon<T>(
  folder: string,
  request: z.infer<typeof requestSchema>,
  schema: z.ZodType<T>,
  signal: AbortSignal,
): Promise<T> {
  const notRunning = () => new NotRunningError(`no daemon is running in ${folder}`)
  let bytes: Uint8Array
  try {
    using place = socketIn(folder)
    const socket = createConnection({ path: place.path, signal })
    bytes = await readToEnd(socket.end(encodeRecord(request))).finally(() => socket.destroy())
  } catch (error) {
    signal.throwIfAborted()
    throw ['ENOENT', 'ECONNREFUSED', 'ECONNRESET', 'EPIPE'].includes(systemCodeOf(error) ?? '') ? notRunning() : error
  }
  if (bytes.length === 0) throw notRunning()
  const reply = decodeRecord(replySchema, bytes, "the daemon's answer")
  if ('error' in reply) throw errorOfKind(reply.error.kind, reply.error.message)
  return validate(schema, reply.result, "the daemon's answer")
}
