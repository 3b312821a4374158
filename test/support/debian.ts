// Debian's programs for the slow tests, unpacked into Strew's cache without root.
import { existsSync } from 'node:fs'
import { machine } from 'node:os'
import { delimiter, join } from 'node:path'
import { unpackedFolder, unpackPackages } from '../../platform/tpm/software/packages.ts'

/** What a simulated `apt-get install` would add or upgrade. */
const planned = (simulation) => [...simulation.matchAll(/^Inst (\S+) /gm)].map(([, name]) => name)

async function provide(name, packages, choose = planned) {
  if (!existsSync(unpackedFolder(name))) await unpackPackages(name, packages, choose)
  return unpackedFolder(name)
}

const libraryPath = (root, ...more) =>
  [`usr/lib/${machine()}-linux-gnu`, `lib/${machine()}-linux-gnu`, ...more]
    .map((folder) => join(root, folder))
    .join(delimiter)

const onPath = (name, PATH) =>
  PATH.split(delimiter)
    .map((folder) => join(folder, name))
    .find(existsSync)

/** The folder that holds awscli and rclone. Only libraries come with them: awscli's other needs render its help. */
export function provideS3Clients() {
  const clients = ['awscli', 'rclone']
  const choose = (simulation) => [...clients, ...planned(simulation).filter((name) => /^(python3|lib)/.test(name))]
  return provide('s3-clients', clients, choose)
}

/** The system's Chromium or Debian's, as Playwright's options. */
export async function provideChromium() {
  const installed = onPath('chromium', process.env.PATH)
  if (installed) return { executablePath: installed }
  const root = await provide('chromium', ['chromium'])
  const LD_LIBRARY_PATH = libraryPath(root, `usr/lib/${machine()}-linux-gnu/pulseaudio`, 'usr/lib/chromium')
  return { executablePath: join(root, 'usr/lib/chromium/chromium'), env: { ...process.env, LD_LIBRARY_PATH } }
}

const networkTools = unpackedFolder('network-tools')

/** Finds `ip` and `nft` on the system, or where `provideNetworkTools` has put them. */
export const networkToolsEnvironment = {
  ...process.env,
  PATH: [
    ...[process.env.PATH, '/usr/sbin', '/sbin'],
    ...['usr/sbin', 'sbin', 'usr/bin', 'bin'].map((folder) => join(networkTools, folder)),
  ].join(delimiter),
  LD_LIBRARY_PATH: libraryPath(networkTools),
}

export async function provideNetworkTools() {
  if (['ip', 'nft'].every((name) => onPath(name, networkToolsEnvironment.PATH))) return
  await provide('network-tools', ['nftables', 'iproute2'])
}

// Fetching Chromium can take longer than a test may, so CI runs this file first.
if (import.meta.main) await provideChromium()
