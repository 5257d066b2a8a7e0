"""Delivery between vehicles and stations: messages, acknowledgements, clocks and transports.

Nothing here knows what the rows mean. An algorithm queues samples and asks for a sync; each sample then
reaches its station at most once, however messages are lost, repeated or reordered, and whichever process
restarts. An algorithm may also broadcast what is of use only at once; that is never sent again.
"""

from mmkernel.bandit.network.batch import Batch, Tables
from mmkernel.bandit.network.broadcasts import Broadcast
from mmkernel.bandit.network.contacts import Contacts
from mmkernel.bandit.network.exchange import SWEEPS, Answers, Network
from mmkernel.bandit.network.incidents import Incidents
from mmkernel.bandit.network.messages import NOT_MEASURED, Kind, Message, decode
from mmkernel.bandit.network.sessions import Stations, Uploads, session_keys
from mmkernel.bandit.network.transport import LossyTransport, Transport
