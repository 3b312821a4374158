import type { Command } from 'commander'
import { messageOf, NotFoundError, StrewError } from '../../crypto/errors.ts'
import { type NodeConfig, readNodeConfig } from '../../daemon/config.ts'
import { nodeFolder } from '../../daemon/folders.ts'
import { knownAddresses } from '../../daemon/neighbours.ts'
import { type NodeStatus, statusIn } from '../../daemon/status.ts'
import { PeerFolder } from '../../network/authority/peer-folder.ts'
import { softwareTpmNotice } from '../../network/membership/software-tpms.ts'
import { type JsonOption, report, table } from '../output.ts'
import { type Finding, failed, ok, warning } from './doctor/finding.ts'
import { checkDisk, checkLibraries, checkLogs, checkTpm } from './doctor/machine.ts'
import { checkAddresses, checkAuthorityAndClock, checkPeers } from './doctor/reach.ts'

function checkStanding({ name, running, faults, warnings, softwareTpms }: NodeStatus): Finding[] {
  return [
    running
      ? ok('peer', `${name} is running`)
      : warning('peer', `${name} is not running`, 'Start it: `strew node run`.'),
    ...faults.map((fault) => failed('peer', fault, 'See "When a peer is refused" in docs/guide/operating.md.')),
    ...warnings.map((text) => warning('peer', text, 'See the checks of the authority and the peers below.')),
    ...(softwareTpms
      ? [warning('policy', softwareTpmNotice, 'For real data, build a network as docs/guide/operating.md describes.')]
      : []),
  ]
}

async function checkNetwork(folder: PeerFolder, config: NodeConfig, self: string): Promise<Finding[]> {
  const enrolment = folder.enrolment()
  const known = [...config.bootstrap, ...enrolment.bootstrap, ...knownAddresses(folder.disk, enrolment.authorityKey)]
  const others = known.filter((address) => !address.endsWith(self))
  return (
    await Promise.all([
      checkAuthorityAndClock(config, { ...enrolment, ...folder.contact(enrolment) }),
      checkPeers(others),
    ])
  ).flat()
}

async function examine(folder: PeerFolder): Promise<Finding[]> {
  let config: NodeConfig
  try {
    config = await readNodeConfig(folder.path)
  } catch (error) {
    return [failed('configuration', messageOf(error), 'Correct it, and run `strew doctor` again.')]
  }
  const libraries = await checkLibraries()
  const findings = [libraries, ...checkLogs(config), checkDisk(folder.path, config)]
  let status: NodeStatus | undefined
  try {
    status = await statusIn(folder)
    findings.push(...checkStanding(status))
  } catch (error) {
    findings.push(
      error instanceof NotFoundError
        ? warning(
            'peer',
            `none is enrolled in ${folder.path}`,
            'Run `strew node enroll TOKEN`, or name its folder with --dir.',
          )
        : failed('peer', messageOf(error), "Run this as the daemon's user, and read the daemon's log."),
    )
  }
  if (libraries.result === 'ok') findings.push(await checkTpm(config))
  findings.push(await checkAddresses(config, status?.running ?? false))
  return status ? [...findings, ...(await checkNetwork(folder, config, status.peerId))] : findings
}

export function register(program: Command): void {
  program
    .command('doctor')
    .description("check what this machine's peer needs, and say how to mend what is wrong")
    .option('--dir <folder>', "the peer's folder (default: STREW_NODE, or /var/lib/strew)")
    .option('--json', 'print JSON')
    .action(async (options: JsonOption & { dir?: string }) => {
      const checks = await examine(new PeerFolder(nodeFolder(options.dir)))
      const failures = checks.filter(({ result }) => result === 'failed').map(({ check }) => check)
      const rows = checks.flatMap(({ check, result, detail, fix }) =>
        [...detail.split('\n'), ...(fix ? [fix] : [])].map((line, at) =>
          at === 0 ? [result, check, line] : ['', '', line],
        ),
      )
      report(options, { healthy: failures.length === 0, checks }, () => table(rows))
      if (failures.length > 0) throw new StrewError(`these checks failed: ${[...new Set(failures)].join(', ')}`)
    })
}
