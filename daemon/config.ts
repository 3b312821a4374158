import { existsSync } from 'node:fs'
import { networkInterfaces } from 'node:os'
import { join } from 'node:path'
import { multiaddr } from '@multiformats/multiaddr'
import { parse, stringify } from 'smol-toml'
import * as z from 'zod'
import { utf8 } from '../crypto/bytes.ts'
import { InvalidError, messageOf } from '../crypto/errors.ts'
import { defaultTpm } from '../network/authority/machine.ts'
import type { Contact } from '../network/authority/messages.ts'
import { maxAddresses, maxBootstrapAddresses } from '../network/membership/network-card.ts'
import { replaceFile, systemDisk } from '../platform/disk.ts'
import { parseDuration, parseSize } from '../platform/quantities.ts'
import { readTextFile } from '../platform/text-file.ts'
import { type HookSettings, parseWebhook } from './hooks.ts'
import { parseSettings } from './toml.ts'

export const nodeConfigFile = 'node.toml'
export const authorityConfigFile = 'authority.toml'

const maxConfigBytes = 2 ** 16
const minCertificateLifeMs = 1000
const tcpAddress = /^\/(ip4|ip6|dns|dns4|dns6)\/([^/]+)\/tcp\/([1-9]\d{0,4})$/

function hostAndPort(text: string): { host: string; port: number } {
  const [, ipv6, name, port] = /^(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]+)):(\d{1,5})$/i.exec(text.trim()) ?? []
  const host = ipv6 ?? name
  if (!host || Number(port) < 1 || Number(port) > 65535) {
    throw new InvalidError(
      `"${text}" is not an address. Write it like 192.0.2.1:7401, [2001:db8::1]:7401 or NAME:7401.`,
    )
  }
  return { host, port: Number(port) }
}

/** `HOST:PORT` or a TCP multiaddr, as a multiaddr. */
export function parseAddress(text: string): string {
  let address = text.trim()
  if (!address.startsWith('/')) {
    const { host, port } = hostAndPort(address)
    address = `/${host.includes(':') ? 'ip6' : /^[\d.]+$/.test(host) ? 'ip4' : 'dns'}/${host}/tcp/${port}`
  }
  const wrong = () => new InvalidError(`"${text}" is not a TCP address, like 192.0.2.1:7401 or /ip4/192.0.2.1/tcp/7401`)
  if (!tcpAddress.test(address) || !/^[!-~]{1,300}$/.test(address)) throw wrong()
  try {
    return multiaddr(address).toString()
  } catch {
    throw wrong()
  }
}

/** The host and port of an address from `parseAddress`, which may go on with a peer ID. */
export function endpointOf(address: string): { host: string; port: number } {
  const [, , host = '', , port] = address.split('/')
  return { host, port: Number(port) }
}

function parseListenAddress(text: string): string {
  const address = parseAddress(text)
  if (address.startsWith('/dns'))
    throw new InvalidError(`"${text}" is a name. Listen on an IP address, such as 0.0.0.0.`)
  return address
}

const isWildcard = (address: string) => ['0.0.0.0', '::'].includes(endpointOf(address).host)

export function parseDialAddress(text: string): string {
  const address = parseAddress(text)
  if (isWildcard(address)) throw new InvalidError(`others cannot dial "${text}". Give this machine's name or address.`)
  return address
}

function parsePeerAddress(text: string): string {
  const [, address, peer] = /^(.+)\/p2p\/(12D3KooW\w{44})$/.exec(text.trim()) ?? []
  if (!address) throw new InvalidError(`"${text}" names no peer. Copy an address from \`strew node status\`.`)
  return `${parseDialAddress(address)}/p2p/${peer}`
}

function parsed<T>(parse: (text: string) => T) {
  return z.union([z.string(), z.number()], 'expected text in quotes').transform((value, context) => {
    try {
      return parse(String(value))
    } catch (error) {
      context.addIssue(messageOf(error))
      return z.NEVER
    }
  })
}

/** One value serves as a list of one. */
function listOf(parse: (text: string) => string, max = maxAddresses) {
  return z.preprocess((value) => (Array.isArray(value) ? value : [value]), z.array(parsed(parse)).max(max))
}

const path = z.string().min(1)

const nodeConfigSchema = z.object({
  tpm: z
    .string()
    .regex(/^(device|swtpm):./, 'expected "device:/dev/tpmrm0" or "swtpm:path=SOCKET"')
    .default(defaultTpm),
  listen: listOf(parseListenAddress).default(['/ip4/0.0.0.0/tcp/7401']),
  announce: listOf(parseDialAddress).default([]),
  behind_nat: z.boolean().default(false),
  bootstrap: listOf(parsePeerAddress, maxBootstrapAddresses).default([]),
  authority: listOf(parseDialAddress).default([]),
  capacity: parsed(parseSize).optional(),
  metrics: parsed(hostAndPort).optional(),
  alert_command: z
    .preprocess(
      (value) => (Array.isArray(value) ? value : [value]),
      z.array(z.string('expected text in quotes').regex(/^[^\0]*$/, 'it holds a NUL')),
    )
    .refine(([program]) => program, 'it names no program')
    .optional(),
  alert_webhook: parsed(parseWebhook).optional(),
  boot_log: path.optional(),
  ima_list: path.optional(),
})
export type NodeConfig = z.output<typeof nodeConfigSchema>

export const hooksIn = (config: NodeConfig): HookSettings => ({
  command: config.alert_command,
  webhook: config.alert_webhook,
})

const authorityConfigSchema = z.object({
  listen: listOf(parseListenAddress).default(['/ip4/0.0.0.0/tcp/7400']),
  announce: listOf(parseDialAddress).default([]),
  certificate_life: parsed(parseDuration)
    .refine((ms) => ms >= minCertificateLifeMs, 'it must be at least 1s')
    .default(parseDuration('1y')),
})

/** Every setting has a default, so the file may be absent. */
const textOf = async (file: string) =>
  existsSync(file) ? readTextFile(file, 'the configuration', { maxBytes: maxConfigBytes }) : ''

async function readConfig<Schema extends z.ZodObject>(schema: Schema, file: string): Promise<z.output<Schema>> {
  return parseSettings(schema, await textOf(file), file)
}

export const readNodeConfig = (folder: string) => readConfig(nodeConfigSchema, join(folder, nodeConfigFile))
export const readAuthorityConfig = (folder: string) =>
  readConfig(authorityConfigSchema, join(folder, authorityConfigFile))

/** Sets where the authority is reached and listens, and keeps the file's other settings. */
export async function writeAuthorityConfig(folder: string, announce: readonly string[]): Promise<void> {
  const everywhere = (address: string) =>
    `${address.startsWith('/ip6') ? '/ip6/::' : '/ip4/0.0.0.0'}/tcp/${endpointOf(address).port}`
  const listen = announce.map((address) =>
    /^\/ip4\/127\.|^\/ip6\/::1\//.test(address) ? address : everywhere(address),
  )
  // A mistake in the file is reported with its line.
  await readAuthorityConfig(folder)
  const before = parse(await textOf(join(folder, authorityConfigFile)))
  const text = stringify({ ...before, listen: [...new Set(listen)], announce })
  await replaceFile(systemDisk(folder), authorityConfigFile, utf8(text))
}

/** Where others can dial a daemon: what it announces, or else what it listens on, by each of the machine's addresses. */
export function dialableAddresses(config: { listen: string[]; announce: string[]; behind_nat?: boolean }): string[] {
  if (config.behind_nat) return []
  if (config.announce.length > 0) return config.announce
  const own = () =>
    Object.values(networkInterfaces())
      .flatMap((addresses) => addresses ?? [])
      .filter(({ internal, scopeid }) => !internal && !scopeid)
  const expand = (listened: string) =>
    own()
      .map(({ family, address }) => `/ip${family.at(-1)}/${address}/tcp/${endpointOf(listened).port}`)
      .filter((address) => address.slice(0, 5) === listened.slice(0, 5))
  return config.listen.flatMap((address) => (isWildcard(address) ? expand(address) : address)).slice(0, maxAddresses)
}

/** Where a peer looks for its authority: `authority` in its configuration comes before what its voucher said. */
export function contactFor({ authority }: NodeConfig, { authorityKey, authorityAddresses }: Contact): Contact {
  return { authorityKey, authorityAddresses: authority.length > 0 ? authority : authorityAddresses }
}
