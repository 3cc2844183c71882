/** The keywords of ssh_config(5) that bear on a connection, in lower case. ssh takes them in any case. */
export const SSH_KEYWORDS: ReadonlySet<string> = new Set(
  `addkeystoagent addressfamily batchmode bindaddress bindinterface canonicaldomains canonicalizefallbacklocal
  canonicalizehostname canonicalizemaxdots casignaturealgorithms certificatefile challengeresponseauthentication checkhostip
  ciphers compression connectionattempts connecttimeout controlmaster controlpath controlpersist fingerprinthash forwardagent
  globalknownhostsfile gssapiauthentication gssapidelegatecredentials hashknownhosts hostbasedacceptedalgorithms
  hostbasedauthentication hostkeyalgorithms hostkeyalias hostname identitiesonly identityagent identityfile ipqos
  kbdinteractiveauthentication kbdinteractivedevices kexalgorithms knownhostscommand localcommand loglevel macs
  nohostauthenticationforlocalhost numberofpasswordprompts passwordauthentication permitlocalcommand pkcs11provider port
  preferredauthentications proxycommand proxyjump proxyusefdpass pubkeyacceptedalgorithms pubkeyacceptedkeytypes
  pubkeyauthentication rekeylimit revokedhostkeys securitykeyprovider sendenv serveralivecountmax serveraliveinterval setenv
  stricthostkeychecking tcpkeepalive updatehostkeys user userknownhostsfile verifyhostkeydns visualhostkey`.split(
    /\s+/,
  ),
);
